/* The least that runs C on the emulated board: the FPU, and semihosting for text and the exit status. */
extern char stack_top[];
int run(void);
void print(const char *text);
void reset(void);

enum { WRITE = 0x04, EXIT = 0x18, SUCCESS = 0x20026, FAILURE = 0x20023 };

static void ask_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

void print(const char *text) { ask_host(WRITE, text); }

static void fault(void)
{
    print("fault\n");
    ask_host(EXIT, (const void *)FAILURE);
}

void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* CPACR: allow the FPU */
    __asm__ volatile("dsb\n isb");
    ask_host(EXIT, (const void *)(run() ? FAILURE : SUCCESS));
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
