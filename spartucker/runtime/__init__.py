"""What a job runs on: memory budget, scratch space, executor and progress."""
