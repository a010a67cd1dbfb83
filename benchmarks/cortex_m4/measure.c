/* Prints, in hexadecimal: for each state the timer's ticks in one step and the move, and last the bytes of stack. */
#include "states.h"

void print(const char *text);
void prepare(int warm);
void controller_step(const float *in, float *u);

#define TIMER ((volatile unsigned *)0x40000000)
enum { CONTROL, VALUE, RELOAD, PAINTED = 16384, PAINT = 0x5AC3A53C };

static void print_word(unsigned word)
{
    char text[10] = "         ";
    for (int i = 7; i >= 0; --i, word >>= 4) text[i] = "0123456789abcdef"[word & 15];
    print(text);
}

int run(void)
{
    static union { float move[OUTPUTS]; unsigned bits[OUTPUTS]; } u;
    volatile unsigned *stack;
    int unused = 0;
    prepare(WARM);
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    for (int k = 0; k < STATES; ++k) {
        for (int i = 1; i <= PAINTED && k == 0; ++i) stack[-i] = PAINT;
        TIMER[RELOAD] = TIMER[VALUE] = 0xFFFFFFFF;
        TIMER[CONTROL] = 1;
        unsigned before = TIMER[VALUE];
        controller_step(states[k], u.move);
        print_word(before - TIMER[VALUE]);
        for (int i = 0; i < OUTPUTS; ++i) print_word(u.bits[i]);
    }
    while (stack[unused - PAINTED] == PAINT) ++unused;
    print_word(4 * (PAINTED - unused));
    return 0;
}
