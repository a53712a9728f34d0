"""Other people's test problems, and our defaults beside their peers on them."""
