"""What the numerical stages need from the process: threads, memory, progress."""
