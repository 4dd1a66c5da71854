/* Arm's MPS2 board with the AN385 image, a Cortex-M3 at 25 MHz: start-up, clock and UART. QEMU emulates it. */
#include "board.h"

#include <string.h>

enum { CLOCK = 25000000, TICKS_PER_MICROSECOND = CLOCK / 1000000 };
enum { TX_FULL = 1, RX_FULL = 2 };                                         /* the UART's state */
enum { TX_ON = 1, RX_ON = 2, TX_INTERRUPT = 4, RX_INTERRUPT = 8 };         /* its control */
enum { TX_PENDING = 1, RX_PENDING = 2, UART_RX_IRQ = 0, UART_TX_IRQ = 1 };

typedef struct { uint32_t data, state, control, pending, divider; } uart_registers;
typedef struct { uint32_t control, value, reload; } timer_registers;
typedef struct { uint32_t control, reload, value; } systick_registers;

#define UART ((volatile uart_registers *)0x40004000)
#define TIMER ((volatile timer_registers *)0x40000000)
#define SYSTICK ((volatile systick_registers *)0xE000E010)
#define INTERRUPT_ENABLE (*(volatile uint32_t *)0xE000E100)
#define INTERRUPT_PEND (*(volatile uint32_t *)0xE000E200)

/* One side writes `in` and the other `out`, so neither needs a lock. */
typedef struct queue {
    volatile uint8_t in, out, bytes[128];
} queue;

static queue received, to_send;

static size_t length(const queue *q) { return (uint8_t)(q->in - q->out); }

static void push(queue *q, uint8_t byte)
{
    q->bytes[q->in % sizeof q->bytes] = byte;
    q->in++;
}

static uint8_t pop(queue *q)
{
    uint8_t byte = q->bytes[q->out % sizeof q->bytes];
    q->out++;
    return byte;
}

static void on_receive(void)
{
    UART->pending = RX_PENDING;
    while ((UART->state & RX_FULL) && length(&received) < sizeof received.bytes)
        push(&received, (uint8_t)UART->data);
}

static void on_transmit(void)
{
    UART->pending = TX_PENDING;
    if (length(&to_send) > 0 && !(UART->state & TX_FULL))
        UART->data = pop(&to_send);
}

size_t board_read(uint8_t *bytes, size_t capacity)
{
    size_t size = 0;
    while (size < capacity && length(&received) > 0)
        bytes[size++] = pop(&received);
    if (UART->state & RX_FULL) /* a byte that found the queue full */
        INTERRUPT_PEND = 1 << UART_RX_IRQ;
    return size;
}

void board_write(void *context, const uint8_t *bytes, size_t size)
{
    (void)context;
    if (length(&to_send) + size > sizeof to_send.bytes)
        return;
    while (size--)
        push(&to_send, *bytes++);
    INTERRUPT_PEND = 1 << UART_TX_IRQ;
}

/* The timer counts down and wraps every 172 s, which is not a whole number of microseconds. */
uint32_t board_time(void)
{
    static uint32_t microseconds, counted;
    uint32_t elapsed = (~TIMER->value - counted) / TICKS_PER_MICROSECOND;
    counted += elapsed * TICKS_PER_MICROSECOND;
    return microseconds += elapsed;
}

void board_wait(void)
{
    __asm__ volatile("cpsid i" ::: "memory"); /* a byte that comes now still ends the sleep */
    if (length(&received) == 0)
        __asm__ volatile("wfi");
    __asm__ volatile("cpsie i" ::: "memory");
}

void board_init(void)
{
    TIMER->reload = TIMER->value = UINT32_MAX;
    TIMER->control = 1;
    SYSTICK->reload = CLOCK / BOARD_SERVO_RATE - 1;
    SYSTICK->control = 7; /* on, interrupting, from the processor's clock */
    UART->divider = CLOCK / BOARD_BAUD;
    UART->control = TX_ON | RX_ON | TX_INTERRUPT | RX_INTERRUPT;
    INTERRUPT_ENABLE = 1 << UART_RX_IRQ | 1 << UART_TX_IRQ;
}

extern char data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
int main(void);

static void on_tick(void) {}

/* Whatever goes wrong, the motors must not be left on. */
static void halt(void)
{
    for (uint8_t axis = 0; axis < FB_DEVICE_AXES; axis++)
        board_drive(NULL, axis, false, 0);
    for (;;)
        __asm__ volatile("wfi");
}

void on_reset(void)
{
    memcpy(data_start, data_image, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    main();
    halt();
}

__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*reset)(void), (*faults[13])(void), (*systick)(void), (*interrupts[2])(void);
} VECTORS = {stack_top, on_reset, {halt, halt, halt, halt, halt}, on_tick, {on_receive, on_transmit}};
