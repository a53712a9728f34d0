"""What the samples and a model say: the best design, the region, accuracy and importance."""
