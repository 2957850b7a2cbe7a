"""The compiled filters. A lane is one run of censuses under one θ, or one particle."""
