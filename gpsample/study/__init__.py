"""Ask and tell: the record of a study, and the batched engine behind it."""
