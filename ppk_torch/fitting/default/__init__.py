"""The default model: a shared trend, an exact remainder in each region, and stitching."""
