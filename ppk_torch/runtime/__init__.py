"""Progress, threads, devices, the memory budget and the processes of a fit."""
