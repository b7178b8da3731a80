"""The paper preset: the network of Wang, Dong, Arik and Yu, which is trained from scratch."""
