#include "Rtkin.h"

#include <string.h>

// The newer AVRs, such as the Nano Every's, have a different watchdog.
#if defined(__AVR__) && defined(WDTCSR)
#define RTKIN_HARDWARE_WATCHDOG
#include <avr/wdt.h>

// After a watchdog reset the watchdog stays on, with 16 ms. This runs before main(), and so ends the resets in time.
// It leaves the other reset flags for the sketch to read.
__attribute__((naked, used, section(".init3"))) static void stopWatchdog()
{
    MCUSR &= ~_BV(WDRF);
    wdt_disable();
}
#endif

namespace rtkin {

// The protocol cannot date a sample that is more than 32 ms old.
const uint16_t LEAST_SERVO_RATE = 50;

bool Board::add(Axis &axis)
{
    if (running_ || board_.axis_count == FB_DEVICE_AXES)
        return false;
    axes_[board_.axis_count++] = &axis;
    return true;
}

bool Board::begin(const char *model, uint16_t servoRate)
{
    if (running_ || servoRate < LEAST_SERVO_RATE)
        return false;
    for (uint8_t i = 0; i < board_.axis_count; i++) {
        Axis &axis = *axes_[i];
        fb_board_axis &description = descriptions_[i];
        axis.working_ = axis.begin(description, servoRate) && description.counts_per_turn >= 2 &&
                        description.counts_per_turn <= UINT32_C(1) << FB_POSITION_BITS;
        if (!axis.working_) { // it still answers, so that `rtkin check` can say which axis is set up wrongly
            description.counts_per_turn = 2;
            description.min_count = description.max_count = 0;
        }
        description.id = axis.id_;
        if (FastPin::exists(axis.switchPin_)) {
            pinMode(axis.switchPin_, INPUT_PULLUP);
            description.features |= FB_HAS_SWITCH;
        }
    }
    board_.model = model;
    board_.servo_rate = servoRate;
    board_.features |= FB_HAS_FILTERS; // the library withdraws this on an AVR
    board_.axes = descriptions_;
    board_.context = this;
    board_.sense = sense;
    board_.drive = drive;
    board_.move = move;
    board_.write = write;
    period_ = UINT32_C(1000000) / servoRate;
    stepped_ = micros();
    return running_ = fb_device_init(&device_, &board_, stepped_);
}

void Board::poll()
{
    if (!running_)
        return;
    service();
    if (uint8_t size = complete_) {
        fb_device_receive(&device_, arrived_, input_, size); // more may be read meanwhile
        inputSize_ -= size;
        complete_ -= size;
        memmove(input_, input_ + size, inputSize_);
        service();
    }
    uint32_t now = micros();
    if (now - stepped_ >= period_) {
        stepped_ = now - stepped_ < 2 * period_ ? stepped_ + period_ : now; // steps that were missed are skipped
        for (uint8_t i = 0; i < board_.axis_count; i++)
            if (axes_[i]->working_)
                axes_[i]->latch();
        fb_device_step(&device_, now);
        feedWatchdog();
    }
}

// A PWM output keeps its duty cycle when the sketch hangs, and only a reset switches it off. Steps end by themselves,
// and a hobby servo holds, so those need no reset. A watchdog that the sketch has started is left to the sketch.
void Board::feedWatchdog()
{
#ifdef RTKIN_HARDWARE_WATCHDOG
    bool powered = false;
    for (uint8_t i = 0; i < board_.axis_count; i++)
        powered |= device_.axes[i].servo.mode != FB_AXIS_OFF && !(descriptions_[i].features & FB_POSITION_ONLY);
    if (ownsWatchdog_) {
        wdt_reset();
        if (!powered)
            wdt_disable();
        ownsWatchdog_ = powered;
    } else if (powered && !(WDTCSR & (_BV(WDE) | _BV(WDIE)))) {
        wdt_enable(WDTO_60MS); // three periods at the lowest servo rate
        ownsWatchdog_ = true;
    }
#endif
}

// An AVR's serial buffers hold 64 bytes, less than a frame. So this also runs between the axes of a servo step.
void Board::service()
{
    readSerial();
    writeSerial();
    for (uint8_t i = 0; i < board_.axis_count; i++)
        if (axes_[i]->working_)
            axes_[i]->service();
}

void Board::readSerial()
{
    int byte;
    while (inputSize_ < QUEUE && (byte = serial_.read()) >= 0) {
        bool endsFrame = byte == 0 && inputSize_ > 0 && input_[inputSize_ - 1] != 0;
        input_[inputSize_++] = byte;
        if (endsFrame || inputSize_ == QUEUE) {
            complete_ = inputSize_;
            arrived_ = micros();
        }
    }
}

void Board::writeSerial()
{
    if (sent_ == outputSize_)
        return;
    int size = outputSize_ - sent_, room = serial_.availableForWrite();
    reportsRoom_ |= room > 0; // some cores always say 0, and there a write has to wait
    if (reportsRoom_ && room < size)
        size = room;
    if (size > 0)
        sent_ += serial_.write(output_ + sent_, size);
}

void Board::write(void *context, const uint8_t *bytes, size_t size)
{
    Board &board = *static_cast<Board *>(context);
    board.outputSize_ -= board.sent_;
    memmove(board.output_, board.output_ + board.sent_, board.outputSize_);
    board.sent_ = 0;
    if (board.outputSize_ + size > QUEUE)
        return;
    memcpy(board.output_ + board.outputSize_, bytes, size);
    board.outputSize_ += size;
}

void Board::sense(void *context, uint8_t index, fb_sensors *sensors)
{
    Board &board = *static_cast<Board *>(context);
    Axis &axis = *board.axes_[index];
    if (axis.working_)
        axis.sense(*sensors);
    else
        sensors->fault = FB_AXIS_BOARD;
    if (FastPin::exists(axis.switchPin_))
        sensors->switch_closed = digitalRead(axis.switchPin_) == axis.levelAtSwitch_;
    board.service();
}

void Board::drive(void *context, uint8_t index, bool enabled, float torque)
{
    Board &board = *static_cast<Board *>(context);
    if (board.axes_[index]->working_)
        board.axes_[index]->drive(enabled, torque, board.device_.axes[index].servo.velocity);
}

void Board::move(void *context, uint8_t index, bool enabled, float distance, float rate)
{
    Axis &axis = *static_cast<Board *>(context)->axes_[index];
    if (axis.working_)
        axis.move(enabled, distance, rate);
}

} // namespace rtkin
