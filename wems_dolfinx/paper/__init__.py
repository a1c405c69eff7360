"""The examples and the printed errors of Fu, Chung and Li (arXiv:2309.12108). Not public."""
