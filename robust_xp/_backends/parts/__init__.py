"""What the kernels need beyond the array API standard, by subject and written portably."""
