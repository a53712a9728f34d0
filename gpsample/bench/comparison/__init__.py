"""Many strategies and seeds at once: lockstep runs, their metrics, and statistics."""
