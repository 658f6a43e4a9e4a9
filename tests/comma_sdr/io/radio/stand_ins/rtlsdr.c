// Stands in for librtlsdr under the real SoapyRTLSDR: one stick, which hands over whole transfers
// in real time. Each sample's I is its transfer's number, and its Q counts, both modulo 100.
#include <errno.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { R820T = 5, R828D = 6 };
static uint32_t rate = 2048000, centre;
static int gain;
static atomic_int cancelled;

#ifdef KNOWS_V4
const char known_model[] = "Blog V4";
#endif

// The stick's USB string comes from outside, so that the library holds it only if it knows it.
static const char *product(void) { return getenv("STICK") ? getenv("STICK") : "RTL2838UHIDIR"; }

uint32_t rtlsdr_get_device_count(void) { return 1; }
const char *rtlsdr_get_device_name(uint32_t index) { return "Generic RTL2832U OEM"; }
int rtlsdr_get_index_by_serial(const char *serial) { return strcmp(serial, "00000001") ? -3 : 0; }
int rtlsdr_get_device_usb_strings(uint32_t index, char *maker, char *name, char *serial) {
    strcpy(maker, getenv("STICK") ? "RTLSDRBlog" : "Realtek");
    strcpy(name, product());
    strcpy(serial, "00000001");
    return 0;
}
int rtlsdr_open(void **device, uint32_t index) { return *device = &rate, 0; }
int rtlsdr_get_tuner_type(void *device) { return getenv("STICK") ? R828D : R820T; }
int rtlsdr_set_center_freq(void *device, uint32_t hz) { return centre = hz, 0; }
uint32_t rtlsdr_get_center_freq(void *device) { return centre; }
int rtlsdr_set_tuner_gain(void *device, int tenths) { return gain = tenths, 0; }
int rtlsdr_get_tuner_gain(void *device) { return gain; }
int rtlsdr_get_tuner_gains(void *device, int *tenths) {
    static const int some[] = {0, 144, 297, 496};
    if (tenths) memcpy(tenths, some, sizeof some);
    return 4;
}
int rtlsdr_set_sample_rate(void *device, uint32_t hz) {
    if (hz <= 225000 || hz > 3200000 || (hz > 300000 && hz <= 900000)) return -EINVAL;
    return rate = hz, 0;
}
uint32_t rtlsdr_get_sample_rate(void *device) { return rate; }

int rtlsdr_read_async(void *device, void (*take)(uint8_t *, uint32_t, void *), void *context,
                      uint32_t transfers, uint32_t bytes) {
    uint8_t *buffer = malloc(bytes);
    // With FAST, a reader that pauses briefly overflows the driver's 15 buffers.
    const double speed = getenv("FAST") ? atof(getenv("FAST")) : 1;
    for (int number = 0; !cancelled; number++) {
        usleep(1e6 * bytes / 2 / rate / speed);
        for (uint32_t i = 0; i < bytes / 2; i++) {
            buffer[2 * i] = 128 + number % 100;
            buffer[2 * i + 1] = 128 + i % 100;
        }
        take(buffer, bytes, context);
    }
    free(buffer);
    return cancelled = 0;
}
int rtlsdr_cancel_async(void *device) { return cancelled = 1, 0; }

#define SUCCEEDS(name) int rtlsdr_##name() { return 0; }
SUCCEEDS(close) SUCCEEDS(reset_buffer) SUCCEEDS(get_freq_correction) SUCCEEDS(set_freq_correction)
SUCCEEDS(set_agc_mode) SUCCEEDS(set_bias_tee) SUCCEEDS(set_direct_sampling) SUCCEEDS(set_testmode)
SUCCEEDS(set_offset_tuning) SUCCEEDS(set_tuner_bandwidth) SUCCEEDS(set_tuner_gain_mode)
SUCCEEDS(set_tuner_if_gain)
