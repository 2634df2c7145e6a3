"""What is sequential on any device, and so runs on the CPU."""
