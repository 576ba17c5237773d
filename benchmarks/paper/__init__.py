"""Table 1 and the four figures of Yong, Zhu and Frazzoli (arXiv:1309.6627), reproduced."""
