"""Side-by-side measurements of the real daemon, on loopback. docs/performance.md has the method."""
