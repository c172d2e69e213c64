/* Runs templates/adapters/avr_main.c.j2 under simavr's library, joined to standard input and output.
 *
 *     avr LIBRARY PART FLASH_BYTES END_OF_GLOBALS INSTRUCTION_LIMIT
 *
 * The flash image comes first on the input. After each call of the controller, the output gets
 * its instructions, cycles and stack, and then what the chip sends. A fault is the exit status.
 * This is a process of its own because simavr carries out a wild write on the host's heap. It uses
 * no field of simavr's structures, whose layout changes between versions. */
#include <dlfcn.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { DATA = 0x3E, MARK = 0x4A };
enum { BOOTED, CALLING, CALLED };
/* avr.py repeats these. */
enum { NO_LIBRARY = 10, NO_PART, ILLEGAL, WILD, ENDLESS, HALTED, OVERFLOW };
enum { SIMAVR_RUNNING = 2, SIMAVR_LOG_ERROR = 2 };
/* simavr really sleeps until its next timer, so that must never be far off. */
enum { TICK = 4096 };

static enum { STARTING, IDLE, ARMED, INSIDE, RETURNED } phase;
static uint32_t instructions, since_input;
static uint64_t next_tick = TICK, entered, left;
static uint16_t outer, lowest;
static FILE *replies;

static void quit(int status)
{
    fflush(replies);
    _exit(status);
}

static void *find(void *library, const char *name)
{
    void *function = library ? dlsym(library, name) : NULL;
    if (!function) {
        quit(NO_LIBRARY);
    }
    return function;
}

static uint8_t next_byte(void)
{
    static uint8_t buffer[4096];
    static ssize_t size, at;
    if (at == size) {
        fflush(replies);
        size = read(0, buffer, sizeof buffer);
        at = 0;
        if (size <= 0) {
            quit(0);
        }
    }
    since_input = 0;
    return buffer[at++];
}

static uint8_t on_read(void *avr, uint16_t address, void *unused)
{
    if (phase != IDLE) {
        quit(WILD);
    }
    return next_byte();
}

static void on_write(void *avr, uint16_t address, uint8_t value, void *unused)
{
    if (address == DATA && phase == IDLE) {
        putc(value, replies);
    } else if (address == MARK && value == BOOTED && phase == STARTING) {
        phase = IDLE;
    } else if (address == MARK && value == CALLING && phase == IDLE) {
        phase = ARMED;
    } else if (address == MARK && value == CALLED && phase == RETURNED) {
        const uint32_t cost[] = {instructions, (uint32_t)(left - entered), outer - lowest};
        fwrite(cost, sizeof cost, 1, replies);
        phase = IDLE;
    } else {
        quit(WILD); /* Such as a call through a null pointer, which starts the program again. */
    }
}

static void on_log(void *avr, int level, const char *format, va_list values)
{
    if (level <= SIMAVR_LOG_ERROR && phase != STARTING) {
        quit(strstr(format, "Invalid Opcode") ? ILLEGAL : WILD);
    }
}

static uint64_t on_tick(void *avr, uint64_t when, void *unused)
{
    return next_tick = when + TICK;
}

int main(int count, char **arguments)
{
    replies = fdopen(dup(1), "wb");
    dup2(2, 1); /* simavr prints remarks of its own. */
    void *library = dlopen(arguments[1], RTLD_NOW);
    const uint32_t size = strtoul(arguments[3], NULL, 10), floor = strtoul(arguments[4], NULL, 10);
    const uint32_t limit = strtoul(arguments[5], NULL, 10);
    void (*set_logger)(void *) = find(library, "avr_global_logger_set");
    void *(*make)(const char *) = find(library, "avr_make_mcu_by_name");
    int (*init)(void *) = find(library, "avr_init");
    void (*load)(void *, uint8_t *, uint32_t, uint32_t) = find(library, "avr_loadcode");
    void (*hook_read)(void *, uint16_t, void *, void *) = find(library, "avr_register_io_read");
    void (*hook_write)(void *, uint16_t, void *, void *) = find(library, "avr_register_io_write");
    void (*set_timer)(void *, uint64_t, void *, void *) = find(library, "avr_cycle_timer_register");
    uint64_t (*timer_left)(void *, void *, void *) = find(library, "avr_cycle_timer_status");
    uint16_t (*stack_pointer)(void *) = find(library, "_avr_sp_get");
    int (*run_one)(void *) = find(library, "avr_run");

    uint8_t *flash = malloc(size);
    for (uint32_t i = 0; i < size; i++) {
        flash[i] = next_byte();
    }
    set_logger(on_log);
    void *avr = make(arguments[2]);
    if (!avr) {
        quit(NO_PART);
    }
    init(avr);
    load(avr, flash, size, 0);
    hook_read(avr, DATA, on_read, NULL);
    hook_write(avr, DATA, on_write, NULL);
    hook_write(avr, MARK, on_write, NULL);
    set_timer(avr, TICK, on_tick, NULL);

    uint16_t sp = stack_pointer(avr);
    for (int half_written = 0;;) {
        if (run_one(avr) != SIMAVR_RUNNING) {
            quit(HALTED);
        }
        if (++since_input > limit) {
            quit(ENDLESS);
        }
        /* The high byte of the stack pointer is written two instructions before the low one. */
        const uint16_t before = sp, now = stack_pointer(avr);
        half_written = now != sp && (uint8_t)now == (uint8_t)sp ? half_written + 1 : 0;
        sp = half_written == 1 || half_written == 2 ? sp : now;
        if (phase == ARMED && sp < before) {
            /* The arguments go in registers, so the first thing on the stack is the call. */
            phase = INSIDE;
            entered = next_tick - timer_left(avr, on_tick, NULL);
            instructions = 0;
            outer = before;
            lowest = sp;
        } else if (phase == INSIDE) {
            instructions++;
            lowest = sp < lowest ? sp : lowest;
            if (lowest + 1u < floor) {
                quit(OVERFLOW);
            }
            if (sp >= outer) {
                phase = RETURNED;
                left = next_tick - timer_left(avr, on_tick, NULL);
            }
        }
    }
}
