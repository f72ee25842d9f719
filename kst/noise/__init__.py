"""Normal coordinates of Wiener paths: seeded for each step, or projected from one path."""
