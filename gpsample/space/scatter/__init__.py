"""Random inputs, the joint scatter of a space's inputs, and the questions that suit it."""
