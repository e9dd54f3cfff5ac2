"""Fader-RAVE (Devis et al., 2023): a variational autoencoder with descriptors as knobs."""
