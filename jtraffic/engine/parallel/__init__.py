"""Share work among threads, devices and machines."""
