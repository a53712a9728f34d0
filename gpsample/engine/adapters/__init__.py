"""Other libraries' models as surrogates."""
