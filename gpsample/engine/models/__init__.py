"""What any surrogate and any fitted model must do, and the wrappers that suit them all."""
