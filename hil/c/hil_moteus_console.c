/* The diagnostic console, as far as configuring needs it. */
#include "hil_moteus.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *const NAMES[HIL_MOTEUS_SETTINGS] = {
    [HIL_MOTEUS_ID] = "id.id",
    [HIL_MOTEUS_KP] = "servo.pid_position.kp",
    [HIL_MOTEUS_KI] = "servo.pid_position.ki",
    [HIL_MOTEUS_KD] = "servo.pid_position.kd",
    [HIL_MOTEUS_ILIMIT] = "servo.pid_position.ilimit",
    [HIL_MOTEUS_POSITION_MIN] = "servopos.position_min",
    [HIL_MOTEUS_POSITION_MAX] = "servopos.position_max",
    [HIL_MOTEUS_VELOCITY_LIMIT] = "servo.default_velocity_limit",
    [HIL_MOTEUS_ACCEL_LIMIT] = "servo.default_accel_limit",
    [HIL_MOTEUS_TIMEOUT] = "servo.default_timeout_s",
    [HIL_MOTEUS_TIMEOUT_MODE] = "servo.timeout_mode",
    [HIL_MOTEUS_TIMEOUT_TORQUE] = "servo.timeout_max_torque_Nm",
    [HIL_MOTEUS_MAX_CURRENT] = "servo.max_current_A",
    [HIL_MOTEUS_RATIO] = "motor_position.rotor_to_output_ratio"};

const char *hil_moteus_setting_name(int setting) { return NAMES[setting]; }

static void print(hil_moteus_servo *servo, const char *line)
{
    hil_moteus_text *text = &servo->printed;
    if (text->size + strlen(line) + 3 <= sizeof text->bytes)
        text->size += sprintf(text->bytes + text->size, "%s\r\n", line);
}

static void print_setting(hil_moteus_servo *servo, int setting, bool named)
{
    char line[128];
    bool whole = setting == HIL_MOTEUS_ID || setting == HIL_MOTEUS_TIMEOUT_MODE;
    snprintf(line, sizeof line, "%s%s%.*f", named ? NAMES[setting] : "", named ? " " : "", whole ? 0 : 6,
             servo->settings[setting]);
    print(servo, line);
}

static void run(hil_moteus_servo *servo, const char *line)
{
    char name[64] = "", value[32] = "";
    int setting = 0, sets = sscanf(line, "conf set %63s %31s", name, value) == 2;

    if (sets || sscanf(line, "conf get %63s", name) == 1) {
        while (setting < HIL_MOTEUS_SETTINGS && strcmp(name, NAMES[setting]) != 0)
            setting++;
        if (setting == HIL_MOTEUS_SETTINGS) {
            print(servo, sets ? "ERR error setting" : "ERR error reading");
            return;
        }
        if (!sets) {
            print_setting(servo, setting, false);
            return;
        }
        servo->settings[setting] = strtof(value, NULL);
    } else if (strcmp(line, "conf enumerate") == 0) {
        for (; setting < HIL_MOTEUS_SETTINGS; setting++)
            print_setting(servo, setting, true);
    } else if (strcmp(line, "conf write") == 0) {
        memcpy(servo->flash, servo->settings, sizeof servo->flash);
    } else if (strcmp(line, "conf load") == 0) {
        memcpy(servo->settings, servo->flash, sizeof servo->flash);
    } else if (strcmp(line, "d stop") == 0) {
        servo->mode = servo->fault = 0;
    } else if (strcmp(line, "tel stop") != 0) {
        print(servo, "ERR unknown command");
        return;
    }
    print(servo, "OK");
}

void hil_moteus_type(hil_moteus_servo *servo, const uint8_t *bytes, int size)
{
    hil_moteus_text *typed = &servo->typed;
    for (int i = 0; i < size; i++) {
        if (bytes[i] != '\n' && bytes[i] != '\r') {
            typed->bytes[typed->size] = (char)bytes[i];
            typed->size = (typed->size + 1) % (int)sizeof typed->bytes;
        } else if (typed->size > 0) {
            typed->bytes[typed->size] = 0;
            typed->size = 0;
            run(servo, typed->bytes);
        }
    }
}
