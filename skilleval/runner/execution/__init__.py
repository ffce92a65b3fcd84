"""Running many tasks at once: the scheduler, and the threads and processes that it hands them to."""
