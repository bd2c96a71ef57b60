"""What a release promised: its public surface, and the files that it stored."""
