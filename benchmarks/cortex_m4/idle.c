/* A step of IDLE instructions, which checks the counter and gives the harness's own cost. */
#define TEXT(count) #count
#define REPEAT(count) ".rept " TEXT(count) "\n nop\n .endr"

void prepare(int warm) { (void)warm; }

void controller_step(const float *in, float *u)
{
    (void)in, (void)u;
    __asm__ volatile(REPEAT(IDLE));
}
