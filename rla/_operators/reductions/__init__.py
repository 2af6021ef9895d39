"""What is measured of a whole matrix.

Each function is written once, over products or tiles. A kind of matrix that can do better
registers its own way, in its own file.
"""
