// A drive board for rtkin. Add axes to a Board, call begin() once, and call poll() from loop().
// Each kind of motor has a header of its own, such as RtkinStepper.h.
#ifndef RTKIN_H
#define RTKIN_H

#include <Arduino.h>

extern "C" {
#include "fb_device.h"
}

namespace rtkin {

const uint8_t NO_PIN = 255;

// A pin that is quick enough for an interrupt handler. On an AVR, write to it only with interrupts off.
class FastPin {
public:
#ifdef __AVR__
    void begin(uint8_t pin, uint8_t mode)
    {
        uint8_t port = digitalPinToPort(pin);
        pinMode(pin, mode);
        port_ = mode == OUTPUT ? portOutputRegister(port) : portInputRegister(port);
        mask_ = digitalPinToBitMask(pin);
    }
    __attribute__((always_inline)) void write(bool high) const { *port_ = high ? *port_ | mask_ : *port_ & ~mask_; }
    __attribute__((always_inline)) bool read() const { return *port_ & mask_; }
    static bool exists(uint8_t pin) { return pin < NUM_DIGITAL_PINS; }

private:
    volatile uint8_t *port_ = nullptr;
    uint8_t mask_ = 0;
#else
    void begin(uint8_t pin, uint8_t mode)
    {
        pin_ = pin;
        pinMode(pin, mode == OUTPUT ? OUTPUT : INPUT_PULLUP);
    }
    void write(bool high) const { digitalWrite(pin_, high ? HIGH : LOW); }
    bool read() const { return digitalRead(pin_) == HIGH; }
    static bool exists(uint8_t pin) { return pin != NO_PIN; }

private:
    uint8_t pin_ = NO_PIN;
#endif
};

// A motor or an encoder. For a new kind, override begin(), sense(), and either drive() or move().
class Axis {
public:
    // `id` is the number by which the rig file names this axis.
    explicit Axis(uint8_t id) : id_(id) {}

    // A switch between `pin` and ground, for homing. Call this before Board::begin(). `levelAtSwitch` is LOW for a
    // normally open switch, and HIGH for a normally closed one, with which a broken wire also stops the search.
    void useHomeSwitch(uint8_t pin, uint8_t levelAtSwitch)
    {
        switchPin_ = pin;
        levelAtSwitch_ = levelAtSwitch;
    }

protected:
    // Set up the pins with the motor off, and describe the axis. If this returns false, the axis reports a fault.
    virtual bool begin(fb_board_axis &description, uint16_t servoRate) = 0;
    // Called for all axes together just before each servo step, so that their counts belong to the same instant.
    virtual void latch() {}
    virtual void sense(fb_sensors &sensors) = 0;
    // The torque is in N m, positive towards a rising count. The velocity is the shaft's, in rad/s.
    virtual void drive(bool /* enabled */, float /* torque */, float /* velocity */) {}
    // For a position-only axis; see fb_board.move in fb_device.h.
    virtual void move(bool /* enabled */, float /* distance */, float /* rate */) {}
    // Called as often as possible.
    virtual void service() {}

private:
    friend class Board;
    uint8_t id_, switchPin_ = NO_PIN, levelAtSwitch_ = LOW;
    bool working_ = false;
};

class Board {
public:
    // The board must be the only user of `serial`: do not print to it.
    explicit Board(Stream &serial) : serial_(serial) {}

    // Returns false if the board is full. It holds 8 axes, or 3 on a small AVR such as the Uno's.
    bool add(Axis &axis);

    // `model` is the name that `rtkin scan` shows, of up to 16 letters. `servoRate` is how often the motors are
    // updated, from 50 Hz up. Returns false if that is too low or there are no axes; the board is then silent.
    bool begin(const char *model, uint16_t servoRate);

    // Call this continuously. Nothing else in loop() may wait or take long: the watchdog for the host runs here.
    // On an AVR, while a DC or brushless motor is on, the hardware watchdog resets the board after 60 ms without a call.
    void poll();

private:
    // A COMMAND for all axes, or a CONFIGURE, and the start of the next frame. Replies are no longer.
    static const uint8_t QUEUE = FB_DEVICE_AXES > 3 ? FB_MAX_FRAME : 96;

    static void sense(void *context, uint8_t index, fb_sensors *sensors);
    static void drive(void *context, uint8_t index, bool enabled, float torque);
    static void move(void *context, uint8_t index, bool enabled, float distance, float rate);
    static void write(void *context, const uint8_t *bytes, size_t size);
    void feedWatchdog();
    void service();
    void readSerial();
    void writeSerial();

    Stream &serial_;
    Axis *axes_[FB_DEVICE_AXES] = {};
    fb_board_axis descriptions_[FB_DEVICE_AXES] = {};
    fb_board board_ = {};
    fb_device device_ = {};
    uint32_t period_ = 0, stepped_ = 0, arrived_ = 0;
    uint8_t input_[QUEUE] = {}, inputSize_ = 0, complete_ = 0; // `complete_` bytes are whole frames
    uint8_t output_[QUEUE] = {}, outputSize_ = 0, sent_ = 0;
    bool running_ = false, reportsRoom_ = false, ownsWatchdog_ = false;
};

} // namespace rtkin

#endif
