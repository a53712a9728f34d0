"""The defaults beside their peers, on other people's problems."""
