"""Devices, hosts and batched prediction: what training and inference share."""
