"""The runs that a model learns from, the quantities in them, and initial designs."""
