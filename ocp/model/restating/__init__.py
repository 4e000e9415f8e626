"""Exact restatements of a model that collocation solves more surely: without kinks, infinite slopes or tiny stocks."""
