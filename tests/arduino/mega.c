/* An Arduino Mega under simavr, in lockstep with a host on its standard input and output.
 *
 *     mega FIRMWARE.elf LOG [--bootloader HEX] [--dc-motor]
 *
 * The host sends a time (i64, ns), a size (i64) and that many bytes for the UART. The board runs until that time, and
 * answers with a size and what its UART has sent. When the host has gone, the board runs for another half second.
 *
 * Each line of LOG is a time in seconds, a name and a value: an output pin's new level, such as "PH6 1"; "motor" and
 * its angle; "reset"; "host_gone"; and at last "stack" and the most bytes that the stack has held.
 */
#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <sim_hex.h>

#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { CLOCK = 16000000, BYTE_CYCLES = 1389 /* 115200 baud */, QUEUE = 1 << 16, MOTOR_CYCLES = 320 };
enum { PORTE = 0x2E, TCCR3A = 0x90, OCR3AL = 0x98, DDRH = 0x101, PORTH = 0x102 }; /* from the datasheet's register summary */

static avr_t *avr;
static avr_uart_t *uart;
static FILE *events;
static uint8_t to_board[QUEUE], to_host[QUEUE];
static int64_t queued, delivered, replied;
static unsigned lowest_stack = 0xFFFF, before[2];
static int has_motor;

static void note(const char *name, double value)
{
    fprintf(events, "%.7f %s %.9g\n", (double)avr->cycle / CLOCK, name, value);
}

static void on_pin(avr_irq_t *irq, uint32_t value, void *port)
{
    char name[] = {'P', *(char *)port, (char)('0' + irq->irq), 0};
    if ((value & 1) != (irq->value & 1))
        note(name, value & 1);
}

static void on_uart(avr_irq_t *irq, uint32_t byte, void *unused)
{
    if (replied < QUEUE)
        to_host[replied++] = (uint8_t)byte;
}

static avr_cycle_count_t deliver_byte(avr_t *avr, avr_cycle_count_t when, void *unused)
{
    uart->cycles_per_byte = BYTE_CYCLES - 30; /* 117647 baud; simavr would count a parity bit that is not there */
    if (delivered < queued)
        avr_raise_irq(uart->io.irq + UART_IRQ_INPUT, to_board[delivered++ % QUEUE]);
    return when + BYTE_CYCLES;
}

/* The gearmotor of the DcMotor sketch: PWM on pin 5, IN1 and IN2 on 7 and 8, and the encoder on 2 and 3. */
static avr_cycle_count_t turn_motor(avr_t *avr, avr_cycle_count_t when, void *unused)
{
    static const double stall_torque = 2, no_load_speed = 200 * M_PI / 30, inertia = 0.004, friction = 0.03;
    static double angle, speed;
    static long count, calls;
    const double dt = (double)MOTOR_CYCLES / CLOCK;
    /* The bridge's inputs are pulled down, so a pin that is not an output is low. */
    double duty = avr->data[TCCR3A] & 0x80 ? avr->data[OCR3AL] / 255.0 : avr->data[PORTE] >> 3 & 1;
    int driven = avr->data[PORTH] & avr->data[DDRH], sense = (driven >> 4 & 1) - (driven >> 5 & 1);
    double torque = sense ? stall_torque * (sense * duty - speed / no_load_speed) : 0;
    speed += torque / inertia * dt;
    speed -= fmax(-friction / inertia * dt, fmin(speed, friction / inertia * dt));
    angle += speed * dt;
    long wanted = lround(angle / (2 * M_PI) * 3200);
    count += (wanted > count) - (wanted < count);
    avr_irq_t *pins = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('E'), 0);
    uint8_t a = (count + 1) >> 1 & 1, b = count >> 1 & 1;
    avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL('E'),
              &(avr_ioport_external_t){.name = 'E', .mask = 0x30, .value = a << 4 | b << 5});
    avr_raise_irq(pins + 4, a);
    avr_raise_irq(pins + 5, b);
    if (calls++ % 50 == 0)
        note("motor", angle);
    return when + MOTOR_CYCLES;
}

/* A reset clears all of simavr's timers, including these two. */
static void start_timers(avr_t *avr)
{
    avr_cycle_timer_register(avr, BYTE_CYCLES, deliver_byte, NULL);
    if (has_motor)
        avr_cycle_timer_register(avr, MOTOR_CYCLES, turn_motor, NULL);
}

static void run_until(int64_t nanoseconds)
{
    avr_cycle_count_t end = (avr_cycle_count_t)(nanoseconds * (CLOCK / 1000000) / 1000);
    while (avr->cycle < end) {
        avr->run(avr);
        if (avr->pc == 0 && !avr_cycle_timer_status(avr, deliver_byte, NULL)) {
            note("reset", 0);
            start_timers(avr);
        }
        if (avr->state == cpu_Crashed || avr->state == cpu_Done)
            exit(3);
        unsigned stack = avr->data[R_SPL] | avr->data[R_SPH] << 8;
        if (stack < lowest_stack && stack == before[0] && stack == before[1]) /* its two bytes change one by one */
            lowest_stack = stack;
        before[1] = before[0], before[0] = stack;
    }
}

static void serve_in_lockstep(FILE *out)
{
    int64_t request[2];
    while (fread(request, sizeof request, 1, stdin) == 1) {
        while (request[1]--)
            to_board[queued++ % QUEUE] = (uint8_t)getchar();
        run_until(request[0]);
        fwrite(&replied, sizeof replied, 1, out);
        fwrite(to_host, 1, (size_t)replied, out);
        fflush(out);
        replied = 0;
    }
}

static void load_bootloader(const char *path)
{
    uint32_t size, start;
    uint8_t *code = read_ihex_file(path, &size, &start);
    if (!code)
        exit(2);
    memcpy(avr->flash + start, code, size);
    avr->pc = start;
    avr->codeend = avr->flashend;
}

int main(int count, char **arguments)
{
    static char ports[] = "ABEGHL";
    FILE *out = fdopen(dup(1), "w");
    elf_firmware_t firmware = {0};
    uint32_t flags = 0;
    dup2(2, 1); /* simavr prints there */
    signal(SIGPIPE, SIG_IGN);
    if (count < 3 || elf_read_firmware(arguments[1], &firmware) || !(events = fopen(arguments[2], "w")))
        return 2;
    avr = avr_make_mcu_by_name("atmega2560");
    avr_init(avr);
    firmware.frequency = CLOCK;
    avr_load_firmware(avr, &firmware);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags); /* neither print nor sleep */
    for (avr_io_t *io = avr->io_port; io; io = io->next)
        if (io->irq_ioctl_get == AVR_IOCTL_UART_GETIRQ('0'))
            uart = (avr_uart_t *)io;
    avr_irq_register_notify(uart->io.irq + UART_IRQ_OUTPUT, on_uart, NULL);
    for (char *port = ports; *port; port++)
        for (int bit = 0; bit < 8; bit++)
            avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(*port), bit), on_pin, port);
    for (int i = 3; i < count; i++) {
        if (!strcmp(arguments[i], "--bootloader") && i + 1 < count)
            load_bootloader(arguments[++i]);
        else if (!strcmp(arguments[i], "--dc-motor"))
            has_motor = 1;
    }
    start_timers(avr);
    serve_in_lockstep(out);
    note("host_gone", 0);
    run_until((int64_t)avr->cycle * 1000 / (CLOCK / 1000000) + 500000000);
    note("stack", avr->ramend - lowest_stack);
    return fclose(events);
}
