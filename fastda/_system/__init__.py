"""The process and its machine: threads, locks, caches, memory, atomic writes and progress."""
