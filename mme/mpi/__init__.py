"""What divides a model among MPI ranks: collective operations, and divided files, matrices and pedigrees."""
