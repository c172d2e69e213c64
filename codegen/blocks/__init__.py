"""One lowering for each kind of block, from its discrete model to a Kernel."""
