"""Test tensors, stand-ins, the demo, the paper's experiments and the benchmark.

Run each from the project's root as `python -m data_scripts.NAME`. Outputs go under build/.
"""
