"""The published baselines, each held to a loop that follows its paper."""
