"""The unrolled twin: one step with fixed shapes and no branch, for combs, hops and allocations."""
