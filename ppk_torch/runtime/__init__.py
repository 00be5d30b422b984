"""Progress, threads, devices, the memory budget and the process group."""
