"""Time, memory, operations and peers: what every benchmark measures with."""
