// Sends a comma-lora message once a minute, with RadioLib 7.7.1. No chip has run this yet.
// docs/device/stock-chips.md says which files to put beside it.
#include <RadioLib.h>

#include "comma_lora.h"
#include "comma_profile.h"

static_assert(COMMA_CODED && COMMA_AIR_VERSION == COMMA_LORA_VERSION,
              "make comma_profile.h with: comma profile header comma-lora");

// Set these for your board and your region.
// The pins are NSS, DIO1, reset and busy. An SX1276 takes NSS, DIO0, reset and DIO1.
SX1262 radio = new Module(10, 2, 3, 9);
const float FREQUENCY_MHZ = 868.1;
const int8_t POWER_DBM = 10;
const uint16_t DEVICE_ID = 1;
const unsigned long PERIOD_MS = 60000;

uint16_t sequence = 0;

void require(int16_t status) {
  while (status != RADIOLIB_ERR_NONE) {
    Serial.print("RadioLib error ");
    Serial.println(status);
    delay(5000);
  }
}

void setup() {
  Serial.begin(115200);
  randomSeed(DEVICE_ID);

  ConfigLoRa_t config;
  config.frequency = FREQUENCY_MHZ;
  config.power = POWER_DBM;
  // RadioLib knows a bandwidth by the data sheet's figure: 20.8 for 20,833 Hz.
  config.bandwidth =
      COMMA_BANDWIDTH_HZ == 31250 ? 31.25 : (long)(COMMA_BANDWIDTH_HZ / 100.0 + 0.5) / 10.0;
  config.spreadingFactor = COMMA_SPREADING_FACTOR;
  config.codingRate = COMMA_CODING_RATE;
  config.syncWord = COMMA_SYNC_WORD;
  config.preambleLength = COMMA_PREAMBLE_UPCHIRPS;
  require(radio.begin(config));
  // These come last: begin() turns the header and the CRC on.
  require(radio.implicitHeader(COMMA_RADIO_LENGTH));
  require(radio.setCRC(COMMA_RADIO_CRC));
  require(radio.forceLDRO(COMMA_LOW_DATA_RATE));
  require(radio.invertIQ(COMMA_INVERT_IQ));
}

void loop() {
  // A message has no address, so the payload says who sent it. Readings go in the other bytes.
  const uint8_t payload[COMMA_PAYLOAD_BYTES] = {highByte(DEVICE_ID), lowByte(DEVICE_ID),
                                                highByte(sequence), lowByte(sequence)};
  uint8_t bytes[COMMA_RADIO_LENGTH];
  const size_t length = comma_lora_encode(COMMA_SPREADING_FACTOR, COMMA_LOW_DATA_RATE, payload,
                                          sizeof payload, bytes, sizeof bytes);
  require(radio.transmit(bytes, length));
  sequence++;
  delay(PERIOD_MS + random(1000));  // devices that start together drift apart
}
