"""Due work: the one queue, the worker that empties it, and schedules that follow the wall clock."""
