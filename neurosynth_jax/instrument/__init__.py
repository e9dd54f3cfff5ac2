"""What every trained model is: controls in, audio out."""
