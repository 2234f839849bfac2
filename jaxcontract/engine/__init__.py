"""Solving rows of settings in bulk, with compiled kernels on all cores or devices.

Start at the top of `engine.py`, which follows a chunk of rows through every module of this folder.
In this folder a *device* is always one of JAX's, a CPU or a GPU, and never the model's buyer.
"""
