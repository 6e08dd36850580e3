description: Jeong and Lim 2021. The paper states no bounds or quality checks.
# Assumed: a dead line holds no beat pairs to cut. The paper's 48 s a patient is not imposed,
# since it does not say which 48 s.
extends: minimal
