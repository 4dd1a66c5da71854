/* The diagnostic console, as far as configuring needs it. */
#include "hil_moteus.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const struct {
    const char *name;
    bool is_integer;
} SETTINGS[HIL_MOTEUS_SETTINGS] = {
    [HIL_MOTEUS_ID] = {"id.id", true},
    [HIL_MOTEUS_KP] = {"servo.pid_position.kp"},
    [HIL_MOTEUS_KI] = {"servo.pid_position.ki"},
    [HIL_MOTEUS_KD] = {"servo.pid_position.kd"},
    [HIL_MOTEUS_ILIMIT] = {"servo.pid_position.ilimit"},
    [HIL_MOTEUS_POSITION_MIN] = {"servopos.position_min"},
    [HIL_MOTEUS_POSITION_MAX] = {"servopos.position_max"},
    [HIL_MOTEUS_VELOCITY_LIMIT] = {"servo.default_velocity_limit"},
    [HIL_MOTEUS_ACCEL_LIMIT] = {"servo.default_accel_limit"},
    [HIL_MOTEUS_TIMEOUT] = {"servo.default_timeout_s"},
    [HIL_MOTEUS_TIMEOUT_MODE] = {"servo.timeout_mode", true},
    [HIL_MOTEUS_TIMEOUT_TORQUE] = {"servo.timeout_max_torque_Nm"},
    [HIL_MOTEUS_MAX_CURRENT] = {"servo.max_current_A"},
    [HIL_MOTEUS_RATIO] = {"motor_position.rotor_to_output_ratio"},
    [HIL_MOTEUS_KV] = {"motor.Kv"},
    [HIL_MOTEUS_POLES] = {"motor.poles", true},
    [HIL_MOTEUS_DERATE_CURRENT] = {"servo.derate_current_A"},
    [HIL_MOTEUS_MAX_VELOCITY] = {"servo.max_velocity"},
    [HIL_MOTEUS_VELOCITY_DERATE] = {"servo.max_velocity_derate"},
    [HIL_MOTEUS_MAX_DESIRED_RATE] = {"servo.pid_position.max_desired_rate"},
    [HIL_MOTEUS_BEMF_FEEDFORWARD] = {"servo.bemf_feedforward"},
    [HIL_MOTEUS_FIXED_VOLTAGE] = {"servo.fixed_voltage_mode", true},
    [HIL_MOTEUS_THERMISTOR] = {"servo.enable_motor_temperature", true},
    [HIL_MOTEUS_OUTPUT_SOURCE] = {"motor_position.output.source", true},
    [HIL_MOTEUS_OUTPUT_OFFSET] = {"motor_position.output.offset"},
    [HIL_MOTEUS_OUTPUT_SIGN] = {"motor_position.output.sign", true},
    [HIL_MOTEUS_SOURCE_REFERENCE] = {"motor_position.sources.0.reference", true}};

const char *hil_moteus_setting_name(int setting) { return SETTINGS[setting].name; }

static void print(hil_moteus_servo *servo, const char *line)
{
    hil_moteus_text *text = &servo->printed;
    if (text->size + strlen(line) + 3 <= sizeof text->bytes)
        text->size += sprintf(text->bytes + text->size, "%s\r\n", line);
}

static void print_setting(hil_moteus_servo *servo, int setting, bool named)
{
    char line[128];
    snprintf(line, sizeof line, "%s%s%.*f", named ? SETTINGS[setting].name : "", named ? " " : "",
             SETTINGS[setting].is_integer ? 0 : 6, servo->settings[setting]);
    print(servo, line);
}

static bool has_group(const char *name)
{
    for (int setting = 0; setting < HIL_MOTEUS_SETTINGS; setting++)
        if (strncmp(name, SETTINGS[setting].name, strcspn(SETTINGS[setting].name, ".") + 1) == 0)
            return true;
    return false;
}

static void run(hil_moteus_servo *servo, const char *line)
{
    char name[64] = "", value[32] = "";
    int setting = 0, sets = sscanf(line, "conf set %63s %31s", name, value) == 2;

    if (sets || sscanf(line, "conf get %63s", name) == 1) {
        while (setting < HIL_MOTEUS_SETTINGS && strcmp(name, SETTINGS[setting].name) != 0)
            setting++;
        if (setting == HIL_MOTEUS_SETTINGS) {
            print(servo, !has_group(name) ? "ERR unknown group" : sets ? "ERR error setting" : "ERR error reading");
            return;
        }
        if (!sets) {
            print_setting(servo, setting, false);
            servo->first_write = servo->printed.size - 2; /* the firmware writes the line's end separately */
            return;
        }
        servo->settings[setting] = SETTINGS[setting].is_integer ? (uint8_t)strtol(value, NULL, 0) : strtof(value, NULL);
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

void hil_moteus_discard(hil_moteus_text *text, int size)
{
    memmove(text->bytes, text->bytes + size, (size_t)(text->size -= size));
}

void hil_moteus_run_console(hil_moteus_servo *servo)
{
    hil_moteus_text *line = &servo->line;
    for (; servo->typed.size > 0 && servo->printed.size == 0; hil_moteus_discard(&servo->typed, 1)) {
        char next = servo->typed.bytes[0];
        if (next != '\n' && next != '\r') {
            line->bytes[line->size] = next;
            line->size = (line->size + 1) % (int)sizeof line->bytes;
        } else if (line->size > 0) {
            line->bytes[line->size] = 0;
            line->size = 0;
            run(servo, line->bytes);
        }
    }
}
