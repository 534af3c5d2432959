"""The experiments of Li, Jegelka and Sra, with uniform sampling added."""
