"""What a study's tables say of its records: cuff readings and demographics."""
