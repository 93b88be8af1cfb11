"""Arrays, compiled loops, threads and seeds: what every layer computes with."""
