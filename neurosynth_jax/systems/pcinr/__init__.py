"""PCINR: conditional implicit neural representations (Zuiderveld et al., 2021)."""
