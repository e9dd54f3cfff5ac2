"""What needs a trained network: the judge and the Fréchet distance."""
