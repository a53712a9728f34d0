"""From a user's rows to the linear system of a fit: checked, merged and standardised."""
