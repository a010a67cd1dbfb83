/* The generated controller needs no preparation. */
void prepare(int warm) { (void)warm; }
