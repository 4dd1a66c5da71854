/* The board has megabytes. These lengths are a budget: the link fails if the firmware outgrows it.
   The stack lies lowest, so that an overflow faults instead of overwriting data. By -fcallgraph-info, the deepest
   call with an interrupt on top takes 464 bytes; a position-only axis needs up to 112 more. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 16000
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 2000
}

ENTRY(on_reset)

SECTIONS
{
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .stack (NOLOAD) : { . += 488; stack_top = .; } > RAM
    .data : { data_start = .; *(.data*) data_end = .; } > RAM AT > FLASH
    .bss (NOLOAD) : { bss_start = .; *(.bss*) *(COMMON) bss_end = .; } > RAM
    data_image = LOADADDR(.data);
}
