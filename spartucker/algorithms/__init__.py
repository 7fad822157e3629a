"""Tucker methods, written over unfoldings with no blocks, threads or bytes in sight."""
