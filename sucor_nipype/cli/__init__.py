"""The commands. Each parses, calls, and sets the exit code; heavy imports wait until it runs."""
